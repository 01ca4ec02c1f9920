"""The compiled row and cluster loops, which know no family."""
