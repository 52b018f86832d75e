"""End-to-end transport: sessions, ARQ, and datagrams with a deadline."""
