"""Controllers: their gains and states, the closed loop, and their export."""
