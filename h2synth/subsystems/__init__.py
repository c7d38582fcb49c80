"""What each agent knows: its model, data and uncertainty, and the network that they form."""
