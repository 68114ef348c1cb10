"""The probits, and probabilities of normal rectangles."""
