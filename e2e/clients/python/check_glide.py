"""Reads a key 100 times with GLIDE, as a client in the zone that the variable ZONE names."""

import os
import sys

from glide_sync import GlideClusterClient, GlideClusterClientConfiguration, NodeAddress, ReadFrom

client = GlideClusterClient.create(
    GlideClusterClientConfiguration(
        [NodeAddress("127.0.0.1", int(sys.argv[-1]))],
        read_from=ReadFrom.AZ_AFFINITY,
        client_az=os.environ["ZONE"],
        request_timeout=10_000,
    )
)
client.set("greeting", "hello")
assert client.wait(2, 5000) == 2
assert [client.get("greeting") for _ in range(100)] == [b"hello"] * 100
client.close()
