// Discovers and runs a tool with the official TypeScript SDK: node client.mjs URL 1|2
const [url, major] = process.argv.slice(2);
const { Client, StreamableHTTPClientTransport } =
  major === '2'
    ? await import('@modelcontextprotocol/client')
    : {
        ...(await import('@modelcontextprotocol/sdk/client/index.js')),
        ...(await import('@modelcontextprotocol/sdk/client/streamableHttp.js')),
      };

const client = new Client({ name: 'test', version: '1' }, major === '2' ? { versionNegotiation: { mode: 'auto' } } : {});
await client.connect(new StreamableHTTPClientTransport(new URL(url), { requestInit: { headers: { 'X-User': 'ada' } } }));
await client.listTools();
const found = await client.callTool({ name: 'discover_tools', arguments: { query: 'which user is calling' } });
const name = found.structuredContent.tools[0].name;
const result = await client.callTool({ name: 'execute_tool', arguments: { tool_name: name } });
console.log(name, result.content[0].text);
await client.close();
