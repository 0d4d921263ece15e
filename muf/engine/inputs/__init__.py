"""The ways in which an uncertain input is made."""
