FROM node:24-bookworm-slim AS build
WORKDIR /app
COPY . .
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM node:24-bookworm-slim
COPY --from=build /app/package.json /app/package.json
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
COPY sql /app/sql
COPY wsdl /app/wsdl
RUN ln -s /app/dist/cli/main.js /usr/local/bin/soapcache && install -d -o node -g node /data

# Mount the config at /data/soapcache.yaml. With no database in it, the embedded one lives in /data/.soapcache.
USER node
WORKDIR /data
EXPOSE 8080 8081
ENTRYPOINT ["soapcache"]
CMD ["serve"]
