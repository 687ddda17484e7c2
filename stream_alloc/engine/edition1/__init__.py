"""What only edition 1 uses. Released logs replay through it, so it never changes."""
