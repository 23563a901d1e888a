import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { packagePath } from "../../dist/base/files.js";
import { freePort } from "./lab.js";
import { HEADERS } from "./messages.js";

// Each peer runs on core 0 and keys on the URL, the SOAPAction and the body. wrk runs on core 1.

export async function startNginx(lab, provider) {
  const port = await freePort();
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${lab.dir}/${kind};`,
  );
  const config = `daemon off; worker_processes 1; pid ${lab.dir}/nginx.pid; error_log stderr crit;
    events { worker_connections 1024; }
    http {
      access_log off; sendfile on; keepalive_requests 100000000; open_file_cache max=1000;
      ${temporary.join(" ")}
      proxy_cache_path ${lab.dir}/cache keys_zone=soap:256m use_temp_path=off;
      upstream provider { server ${new URL(provider.url).host}; keepalive 64; }
      server {
        listen 127.0.0.1:${port};
        location ~ /pass$ { proxy_pass http://provider; proxy_http_version 1.1; proxy_set_header Connection ""; }
        location / {
          proxy_pass http://provider; proxy_http_version 1.1; proxy_set_header Connection "";
          proxy_cache soap; proxy_cache_methods POST; proxy_cache_valid 200 1h;
          proxy_cache_key "$request_uri|$http_soapaction|$request_body";
        }
      }
    }`;
  return await lab.listening(["nginx", "-c", lab.write("nginx.conf", config)], port, { core: 0 });
}

export async function startVarnish(lab, provider) {
  const port = await freePort();
  const vcl = `vcl 4.1;
    import std; import bodyaccess;
    backend default { .host = "127.0.0.1"; .port = "${new URL(provider.url).port}"; }
    sub vcl_recv { if (req.url ~ "/pass$") { return (pass); } std.cache_req_body(64KB); return (hash); }
    sub vcl_hash { hash_data(req.http.SOAPAction); bodyaccess.hash_req_body(); }
    sub vcl_backend_fetch { set bereq.method = "POST"; }
    sub vcl_backend_response { set beresp.ttl = 1h; }`;
  const options = ["-F", "-a", `127.0.0.1:${port}`, "-T", "none", "-n", `${lab.dir}/varnish`, "-s", "malloc,256m"];
  return await lab.listening(["varnishd", ...options, "-f", lab.write("soap.vcl", vcl)], port, {
    core: 0,
    stdio: "ignore",
  });
}

export function startBareProxy(lab, provider) {
  return startScript(lab, "proxy.js", new URL(provider.url).port);
}

export function startWiring(lab, provider) {
  return startScript(lab, "wiring.js", provider?.url ?? "");
}

async function startScript(lab, name, argument) {
  const port = await freePort();
  const command = [process.execPath, packagePath(`bench/support/${name}`), port, argument];
  return await lab.listening(command, port, { core: 0 });
}

let loads = 0;

/**
 * Posts `body` over 32 connections. A "%d" in it becomes a number that no request has had, and beside that a "%k" one of
 * 20,000 keys, the low ones more often. With `newKeys` below 1, the other calls get a "%d" below `hotKeys`. Any error
 * fails the run.
 */
export async function wrk(lab, url, body, seconds, { newKeys = 1, hotKeys = 1 } = {}) {
  const headers = Object.entries(HEADERS).map(([name, value]) => `wrk.headers["${name}"] = [[${value}]]`);
  const varied = `local n = ${++loads}00000000
    local template = wrk.format(nil, nil, nil, (wrk.body:gsub("%%d", "############")))
    local before, after = template:match("^(.-)############(.*)$")
    function request()
      n = n + 1
      return before .. string.format("%012d", math.random() < ${newKeys} and n or math.random(0, ${hotKeys - 1})) .. after
    end
    if wrk.body:find("%%k") then
      local numbered = request
      before = before:gsub("Content%-Length: (%d+)", function(length) return "Content-Length: " .. (length + 3) end)
      function request() return (numbered():gsub("%%k", string.format("%05d", 20000 * math.random() ^ 3))) end
    end`;
  const script = `wrk.method = "POST"\nwrk.body = [[${body}]]\nwrk.headers.Host = "${new URL(url).host}"\n${headers.join("\n")}\n${body.includes("%d") ? varied : ""}`;
  const args = [
    "-c",
    "1",
    "wrk",
    "-t1",
    "-c32",
    "--latency",
    `-d${seconds}s`,
    "--timeout",
    "10s",
    "-s",
    lab.write("load.lua", script),
    url,
  ];
  const { stdout, stderr } = await promisify(execFile)("taskset", args);
  if (stderr || /Non-2xx|Socket errors/.test(stdout)) throw new Error(`wrk saw errors:\n${stdout}${stderr}`);
  const [, p99, unit] = /99%\s+([\d.]+)(us|ms|s)/.exec(stdout);
  return {
    p99: Number(p99) * { us: 0.001, ms: 1, s: 1000 }[unit],
    rate: Number(/Requests\/sec:\s*([\d.]+)/.exec(stdout)[1]),
    count: Number(/(\d+) requests in/.exec(stdout)[1]),
  };
}
