"""One iteration of `InteriorPoint`, after Waechter and Biegler (2006), whose equations are cited by number."""
