"""The centralized problem through game Riccati equations, with no large SDP."""
