"""Virtual instruments and devices whose truth is known. They share no code with the corrections that they test."""
