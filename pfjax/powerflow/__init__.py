"""AC, DC and frequency power flow, with controls and continuation."""
