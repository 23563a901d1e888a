# The config of every container in docker-compose.yml. Put your own services here.
listen: ${LISTEN:-0.0.0.0:8080}
admin:
  listen: ${ADMIN_LISTEN:-0.0.0.0:8081}
database: ${DATABASE_URL}
redis: ${REDIS_URL}
# All tokens derive from it, so the gateways agree and keep nothing on disk.
secret: ${SOAPCACHE_SECRET}
manager:
  enabled: false

services:
  tracking:
    upstream: ${UPSTREAM}
    operations:
      GetTrackingInfo:
        ttl: 5m
        messageKey: //TrackingNumber/text()
