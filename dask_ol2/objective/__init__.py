"""What is minimised: losses, penalties, and the certificates of how near a point is."""
