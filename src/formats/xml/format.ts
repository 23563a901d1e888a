import { scan } from "./scan.js";

/** The document with one element to a line, for people to read and compare. What is not XML comes back as it is. */
export async function formatXml(text: string): Promise<string> {
  const lines: string[] = [];
  let openedAt: number | undefined;
  let lastEnd = 0;
  const indent = (depth: number): string => "  ".repeat(depth - 1);
  const between = (until: number, depth: number): void => {
    const content = text.slice(lastEnd, until).trim();
    if (content && depth > 1) lines.push(indent(depth) + content);
  };
  try {
    await scan(
      text,
      {
        open(_tag, span, depth): void {
          between(span.start, depth);
          lines.push(indent(depth) + text.slice(span.start, span.end).replace(/\s*\n\s*/g, " "));
          openedAt = lastEnd = span.end;
        },
        close(span, depth): void {
          if (openedAt === undefined) {
            between(span.start, depth + 1);
            lines.push(indent(depth) + text.slice(span.start, span.end));
          } else lines[lines.length - 1] += text.slice(openedAt, span.end);
          openedAt = undefined;
          lastEnd = span.end;
        },
      },
      { maxDepth: 500 },
    );
    return lines.join("\n");
  } catch {
    return text;
  }
}
