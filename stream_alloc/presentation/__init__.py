"""Numbers, signs and states in words, once for the terminal, the reports and the pages."""
