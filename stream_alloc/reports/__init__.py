"""Results in plain words and in pictures, as one page that works offline."""
