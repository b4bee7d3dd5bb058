"""The server: sockets, threads and files around the auctioneer."""
