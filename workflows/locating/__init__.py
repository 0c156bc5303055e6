"""Nodes that stand still: `locate`, its result, and what it advises."""
