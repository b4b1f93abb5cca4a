"""The shipped router, many times over, in virtual time and without root."""
