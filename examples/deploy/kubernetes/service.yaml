# The admin port is left out. Prometheus scrapes each pod, and people use `kubectl port-forward`.
apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  selector: { app: api }
  ports:
    - { name: http, port: 80, targetPort: 8080 }
