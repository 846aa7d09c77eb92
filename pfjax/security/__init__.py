"""Outage analysis."""
