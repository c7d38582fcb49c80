"""Where agents run, and how messages travel between neighbours."""
