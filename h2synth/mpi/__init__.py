"""Agents in separate processes, through mpi4py."""
