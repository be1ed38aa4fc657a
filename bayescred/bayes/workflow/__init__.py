"""What ArviZ's checks read: predictive draws, leave-one-out and prior sensitivity."""
