"""Premiums in money: severities, large losses and a book's total."""
