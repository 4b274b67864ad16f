"""What all the other parts share. Nothing here needs CASA."""
