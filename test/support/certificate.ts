import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";

/** A self-signed certificate by default for 127.0.0.1, in the test's folder. */
export function certificate({ dir }, name, kind = "ec -pkeyopt ec_paramgen_curve:P-256", names = "IP:127.0.0.1") {
  const [cert, key] = [`${dir}/${name}.crt`, `${dir}/${name}.key`];
  const fixed = `req -x509 -newkey ${kind} -nodes -addext subjectAltName=${names}`.split(" ");
  execFileSync("openssl", [...fixed, "-subj", `/CN=${name}`, "-out", cert, "-keyout", key], { stdio: "ignore" });
  return { files: { cert, key }, pem: { cert: readFileSync(cert), key: readFileSync(key) } };
}
