"""Holding any backend's answer against the real graph. docs/checks.md says what each check does."""
