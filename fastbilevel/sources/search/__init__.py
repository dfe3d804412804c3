"""The moves that lower the score. They propose, and the score alone accepts."""
