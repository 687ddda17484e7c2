"""What edition 2 adds to each stage. The stages themselves are in the folder above."""
