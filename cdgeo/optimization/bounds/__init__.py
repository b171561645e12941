"""Upper bounds on the score of any layout. docs/method.md proves each for the problem as stated."""
