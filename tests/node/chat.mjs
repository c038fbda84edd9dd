// Holds one chat, as a web page does: node chat.mjs URL vercel|ag-ui
// Reads a line of {"say": text} or {"approve": boolean}, and when the run has ended writes a line of what the page shows.
import { randomUUID } from 'node:crypto';
import { createInterface } from 'node:readline';

async function vercel(api) {
  const ai = await import('ai');
  class Chat extends ai.AbstractChat {}
  const state = {
    status: 'ready',
    messages: [],
    pushMessage: (message) => state.messages.push(structuredClone(message)),
    popMessage: () => state.messages.pop(),
    replaceMessage: (index, message) => (state.messages[index] = structuredClone(message)),
    snapshot: (thing) => structuredClone(thing),
  };
  let pauses = {};
  const onData = ({ type, data }) => type === 'data-pauses' && (pauses = data);
  const chat = new Chat({ state, transport: new ai.DefaultChatTransport({ api }), onData });
  const calls = (...states) =>
    chat.messages.flatMap((message) => message.parts).filter((it) => ai.isToolUIPart(it) && states.includes(it.state));

  return {
    say: (text) => chat.sendMessage({ text }),
    async answer(approved) {
      for (const call of calls('approval-requested')) await chat.addToolApprovalResponse({ id: call.approval.id, approved });
      // Pages give this function as `sendAutomaticallyWhen`, whose request cannot be awaited.
      if (!ai.lastAssistantMessageIsCompleteWithApprovalResponses(chat)) throw new Error('A page would not resume.');
      await chat.sendMessage();
    },
    shown() {
      if (chat.error) throw chat.error;
      return {
        waiting: calls('approval-requested').map((it) => ({
          tool: ai.getToolName(it),
          arguments: it.input,
          metadata: pauses[it.toolCallId] ?? {},
        })),
        results: calls('output-available', 'output-error', 'output-denied').map((it) => ({
          tool: ai.getToolName(it),
          content: it.output ?? it.errorText ?? 'denied',
        })),
      };
    },
  };
}

async function agUi(url) {
  const { HttpAgent, buildResumeArray } = await import('@ag-ui/client');
  const agent = new HttpAgent({ url });
  const call = (id) => agent.messages.flatMap((message) => message.toolCalls ?? []).find((it) => it.id === id).function;
  let error;
  agent.subscribe({ onRunErrorEvent: ({ event }) => void (error = new Error(event.message)) });

  return {
    say(content) {
      agent.addMessage({ id: randomUUID(), role: 'user', content });
      return agent.runAgent();
    },
    answer(approved) {
      const answers = agent.pendingInterrupts.map((it) => [it.id, { status: 'resolved', payload: { approved } }]);
      return agent.runAgent({ resume: buildResumeArray(agent.pendingInterrupts, Object.fromEntries(answers)) });
    },
    shown() {
      if (error) throw error;
      return {
        waiting: agent.pendingInterrupts.map(({ toolCallId, metadata }) => ({
          tool: call(toolCallId).name,
          arguments: JSON.parse(call(toolCallId).arguments),
          metadata: metadata ?? {},
        })),
        results: agent.messages
          .filter((message) => message.role === 'tool')
          .map((it) => ({ tool: call(it.toolCallId).name, content: it.content })),
      };
    },
  };
}

const [url, client] = process.argv.slice(2);
const page = await { vercel, 'ag-ui': agUi }[client](url);
for await (const line of createInterface({ input: process.stdin })) {
  const { say, approve } = JSON.parse(line);
  try {
    await (say === undefined ? page.answer(approve) : page.say(say));
    console.log(JSON.stringify(page.shown()));
  } catch (error) {
    console.log(JSON.stringify({ error: error.stack }));
  }
}
