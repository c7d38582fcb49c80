"""Reading recordings as they are really saved, into named columns of numbers."""
