"""The page at `/`. Looking at it is no read: it fetches nothing and counts as no demand."""
