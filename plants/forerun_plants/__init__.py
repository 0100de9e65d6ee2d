"""A stand-in for a real site: process dynamics, DCS loops and their OPC UA server."""
