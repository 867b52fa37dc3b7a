"""The methods that lower an objective. Each says what it accepts."""
