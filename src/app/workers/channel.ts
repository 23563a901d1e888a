import { describeError } from "../../base/errors.js";

/** A child process as its parent sees it, or `process` in the child. */
export interface Port {
  send(message: object, done: (error: Error | null) => void): unknown;
  on(event: string, listener: (message: unknown) => void): unknown;
}

interface Message {
  id: number;
  /** Set in a request, and absent in its answer. */
  name?: string;
  value?: unknown;
  error?: string;
}

// biome-ignore lint/suspicious/noExplicitAny: each method has an argument type of its own
type Methods<T> = { [Name in keyof T]: (argument: any) => unknown };

/** Calls in both directions between two processes. */
export class Channel<Theirs extends Methods<Theirs>, Ours extends Methods<Ours>> {
  private readonly waiting = new Map<number, (answer: Message) => void>();
  private lastId = 0;

  constructor(
    private readonly port: Port,
    private readonly methods: Ours,
  ) {
    port.on("message", (given) => {
      const message = given as Message;
      if (message.name) void this.answer(message);
      else this.waiting.get(message.id)?.(message);
    });
    port.on("disconnect", () => {
      for (const [id, settle] of this.waiting) settle({ id, error: "the process has ended" });
    });
  }

  call<Name extends keyof Theirs & string>(
    name: Name,
    value: Parameters<Theirs[Name]>[0],
  ): Promise<Awaited<ReturnType<Theirs[Name]>>> {
    const id = ++this.lastId;
    return new Promise((resolve, reject) => {
      const settle = (answer: Message): void => {
        this.waiting.delete(id);
        if (answer.error === undefined) resolve(answer.value as never);
        else reject(new Error(answer.error));
      };
      this.waiting.set(id, settle);
      this.port.send({ id, name, value }, (error) => error && settle({ id, error: error.message }));
    });
  }

  private async answer({ id, name, value }: Message): Promise<void> {
    let answer: Message;
    try {
      answer = { id, value: await this.methods[name as keyof Ours](value) };
    } catch (error) {
      answer = { id, error: describeError(error) };
    }
    this.port.send(answer, () => undefined);
  }
}
