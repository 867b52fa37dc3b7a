"""What a prediction costs: half the deviance of each kind of target. None of it is public."""
