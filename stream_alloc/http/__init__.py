"""`serve`: enrolment over HTTP, from a state folder or in front of the workers."""
