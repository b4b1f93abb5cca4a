"""The driver that runs one router with asyncio on real sockets and the real kernel.

main.py is the event loop. packet_pump.py moves the packets of raw_socket.py and bfd_socket.py, and queues
them in inbox.py. request_server.py listens for Pre_Resv, and state_file.py keeps state across restarts.
"""
