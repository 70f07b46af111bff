"""The quick method for sums of squares inside a box: many small fits, or one large and sparse; and their errors."""
