"""OPC UA in both directions: the client of the DCS, and the operators' server."""
