"""The command that the suite starts. It hands its scenario to the runner, and exits when that has been played.

The suite starts all its clients at once. If each imported the gateway, they would take minutes together, and starve
each other past their timeouts. So this program imports only the standard library.
"""

import json
import os
import socket
import sys


def main(runner_address, server_url):
    scenario = {
        'name': os.environ['MCP_CONFORMANCE_SCENARIO'],
        'revision': os.environ['MCP_CONFORMANCE_PROTOCOL_VERSION'],
        'context': json.loads(os.environ.get('MCP_CONFORMANCE_CONTEXT', '{}')),
        'url': server_url,
    }
    with socket.socket(socket.AF_UNIX) as runner:
        runner.connect(runner_address)
        runner.sendall(json.dumps(scenario).encode() + b'\n')
        runner.recv(1)  # Returns when the runner closes the connection.


if __name__ == '__main__':
    main(*sys.argv[1:])
