"""`AskTell`: a run whose evaluations the user makes."""
