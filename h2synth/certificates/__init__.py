"""Certificates and their check, which shares no code with any solver or LMI."""
