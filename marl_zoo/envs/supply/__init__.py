"""`env=supply`: its model, its columns, planning without learning, and deployment."""
