"""The driver that runs one router with asyncio on real sockets and the real kernel."""
