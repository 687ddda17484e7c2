"""Makes a second record from a state folder: a backup, a restored folder, a copy or a salvage."""
