"""What each term of a tariff is worth, and which terms it lacks."""
