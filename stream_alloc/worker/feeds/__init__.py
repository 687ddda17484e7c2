"""`[[feeds]]`: reads existing topics, and sends their records on as arrivals and outcomes."""
