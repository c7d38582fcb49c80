"""Where agents live, and how messages travel between neighbours."""
