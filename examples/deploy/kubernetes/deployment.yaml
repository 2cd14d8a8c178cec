# headgate beside a service, in one pod. It needs Kubernetes 1.30 for `preStop.sleep`, and the
# Secret that docs/deployment.md makes.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: api
spec:
  replicas: 2
  selector:
    matchLabels: { app: api }
  template:
    metadata:
      labels: { app: api }
    spec:
      terminationGracePeriodSeconds: 60
      containers:
        - name: headgate
          image: registry.example.com/headgate:0.1.0
          envFrom:
            - secretRef: { name: api-headgate }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          volumeMounts:
            # No subPath: the kubelet would never update it.
            - { name: policy, mountPath: /etc/headgate, readOnly: true }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            initialDelaySeconds: 10
            timeoutSeconds: 5
          lifecycle:
            # SIGTERM closes the listener, so first let the pod leave the Service.
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }

        # Your service. Have it listen on 127.0.0.1:3000, so that no caller can go around headgate.
        - name: api
          image: registry.example.com/api:1.0.0
          lifecycle:
            # Outlast headgate's 5 s above and its 25 s of draining.
            preStop:
              sleep: { seconds: 30 }
      volumes:
        - name: policy
          configMap: { name: api-headgate }
