# Jaeger in memory. It listens only where the three variables say, and has no telemetry of its own.
service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
  telemetry:
    metrics:
      level: none
    logs:
      level: warn
extensions:
  jaeger_storage:
    backends:
      memory:
        memory:
          max_traces: 10000
  jaeger_query:
    storage:
      traces: memory
    enable_tracing: false
    http:
      endpoint: ${env:QUERY_HTTP}
    grpc:
      endpoint: ${env:QUERY_GRPC}
receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:OTLP_GRPC}
exporters:
  jaeger_storage_exporter:
    trace_storage: memory
