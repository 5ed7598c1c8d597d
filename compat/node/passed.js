import { readFileSync } from "node:fs";

// Prints a program's last line, with the version of the package that it drove.
export function passed(name) {
  console.log("passed", JSON.parse(readFileSync(new URL(`node_modules/${name}/package.json`, import.meta.url))).version);
}
