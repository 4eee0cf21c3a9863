# Each policy selects Pods, and so refuses them all that it does not list. Egress is open, for the store.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dormouse-link
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: dormouse }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 7073 }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: dormouse }
            matchExpressions:
              - { key: app.kubernetes.io/component, operator: In, values: [controller, gateway] }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dormouse-control
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: dormouse, app.kubernetes.io/component: controller }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 7070 }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: dormouse, app.kubernetes.io/component: gateway }
        - namespaceSelector:
            matchLabels: { dormouse/admin: "true" }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dormouse-clients
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: dormouse, app.kubernetes.io/component: gateway }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 7071 }, { port: 7072 }]
      from:
        - namespaceSelector:
            matchLabels: { dormouse/client: "true" }
