"""Solvers: each turns a program into values, and none is trusted."""
