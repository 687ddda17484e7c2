// Reading what a person typed or pasted.

// Its message tells the person what to mend.
export class Mistake extends Error {}

// A paste often brings spaces with it, and marks that cannot be seen.
export function readText(typed) {
  return typed.replace(/^[\s\p{Cf}]+|[\s\p{Cf}]+$/gu, "").replace(/(?! )\s/g, " ");
}

// The decimal mark may be a point or a comma. Where a comma could also mark thousands, it asks.
export function readNumber(typed) {
  const text = readText(typed).replace(/^[−–]/, "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    const [whole, decimal] = [text.replace(",", ""), text.replace(",", ".")];
    throw new Mistake(`Is this ${whole} or ${decimal}? Type it in one of those ways.`);
  }
  const number = Number(text.replace(",", "."));
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)$/.test(text) || !Number.isFinite(number)) {
    throw new Mistake("Enter a number, such as 12 or 12.5, with no spaces or units.");
  }
  return number;
}

// A time by this device's clock, as ISO 8601.
export function readPastTime(typed) {
  const time = new Date(typed);
  if (!(time <= Date.now())) throw new Mistake("Enter a time that is not in the future.");
  if (time.getFullYear() < 1971) throw new Mistake("Enter all four digits of the year.");
  return time.toISOString();
}
