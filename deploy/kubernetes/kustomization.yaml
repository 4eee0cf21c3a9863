# See docs/guides/kubernetes.md. Set the image and the store here.
# An overlay that sets the image must match `newName` and repeat `replacements`, or writers keep this one.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dormouse
resources:
  - namespace.yaml
  - rbac.yaml
  - controller.yaml
  - gateway.yaml
  - network-policy.yaml

images:
  - name: dormouse
    newName: example.com/dormouse
    newTag: "0.1.0"

# Any setting, as its variable. Controllers hand them on to writers.
configMapGenerator:
  - name: dormouse
    literals:
      - DORMOUSE_STORE=s3://bucket/prefix
      - DORMOUSE_PUBLIC_SQL_URL=http://dormouse-gateway.dormouse:7071
      - DORMOUSE_PUBLIC_PG_ADDR=dormouse-gateway.dormouse:7072
      # A Pod may have to pull its image.
      - DORMOUSE_WARM_DEADLINE=60s
      - DORMOUSE_IDLE_TIMEOUT=5m

# Writers run the controller's image.
replacements:
  - source:
      kind: Deployment
      name: dormouse-controller
      fieldPath: spec.template.spec.containers.[name=controller].image
    targets:
      - select: { kind: Deployment, name: dormouse-controller }
        fieldPaths: ["spec.template.spec.containers.[name=controller].env.[name=DORMOUSE_POD_IMAGE].value"]
