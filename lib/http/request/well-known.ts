/** Cookies that scripts and proxies set for their own use. `*` is any ending. */
export const INFRASTRUCTURE_COOKIES: readonly string[] = [
  // Analytics and advertising
  '_ga _ga_* _gid _gat _gat_* _gac_* _gcl_* _dc_gtm_* __utm* __gads __gpi __eoi _fbp _fbc _uetsid _uetvid _clck _clsk',
  '_hj* _pk_id* _pk_ses* _pk_ref* __hstc __hssc __hssrc hubspotutk ajs_anonymous_id ajs_user_id ajs_group_id _ym_*',
  'AMCV_* AMCVS_* s_cc s_sq _ttp _tt_enable_cookie _pin_unauth _rdt_uuid _scid _mkto_trk _dd_s _vwo_* _vis_opt_*',
  'mp_*_mixpanel ph_*_posthog AMP_MKTG_* __stripe_mid __stripe_sid',
  // Load balancers and bot checks
  '__cf_bm __cflb _cfuvid __cfruid cf_clearance AWSALB AWSALBCORS AWSALBTG AWSALBTGCORS AWSALBAPP-* AWSELB AWSELBCORS',
  'ARRAffinity ARRAffinitySameSite ApplicationGatewayAffinity* GCLB GCILB INGRESSCOOKIE SERVERID ROUTEID BIGipServer*',
  'heroku-session-affinity ak_bmsc bm_sv bm_sz _abck incap_ses_* visid_incap_* nlbi_*',
];
export const CONSENT_COOKIES: readonly string[] = [
  'OptanonConsent OptanonAlertBoxClosed CookieConsent cookieconsent_status cookieyes-consent cookielawinfo-*',
  'euconsent-v2 eupubconsent-v2 usprivacy didomi_token _iub_cs-* cmplz_*',
];

const anyOf = (lines: readonly string[]): RegExp =>
  new RegExp(`^(${lines.join(' ').replaceAll(' ', '|').replaceAll('*', '.*')})$`);
const INFRASTRUCTURE_COOKIE = anyOf(INFRASTRUCTURE_COOKIES);
const IMPERSONAL_COOKIE = anyOf([...INFRASTRUCTURE_COOKIES, ...CONSENT_COOKIES]);
const TRACING_HEADER = anyOf([
  'request-id x-request-id x-correlation-id correlation-id x-request-start x-trace-id x-amzn-trace-id x-amz-cf-id cf-ray',
  'traceparent tracestate baggage sentry-trace b3 x-b3-* uber-trace-id x-cloud-trace-context x-datadog-* newrelic',
  'x-ot-span-context ot-tracer-* elastic-apm-traceparent x-instana-* x-dynatrace x-vercel-id fly-request-id request-context',
]);

/** No page depends on it. */
export function isInfrastructureCookie(name: string): boolean {
  return INFRASTRUCTURE_COOKIE.test(name);
}

/** It signs nobody in. */
export function isImpersonalCookie(name: string): boolean {
  return IMPERSONAL_COOKIE.test(name);
}

export function isTracingHeader(name: string): boolean {
  return TRACING_HEADER.test(name);
}

/** A secret also names a person. */
type Role = 'secret' | 'person' | 'tenant' | 'none';

const TENANT = /tenant|account|organi[sz]ation|(^|[-_])org(id|s?($|[-_]))|workspace/;
const SECRET = /auth(?!or(?!i))|token|key|session|jwt|bearer|credential|secret|password/;
const PERSON = /auth|user|principal|identity|oidc|customer|cert/;
/** These have such a word in their name, but differ for each request or device. */
const NOBODY = /^(:|sec-)|user-?agent|idempoten|trac(e|ing)|correlation|request-?id/;

const MAX_REMEMBERED = 512;
const roles = new Map<string, Role>();

/** Whom a request header may name, going by its lower-case name. */
export function roleOfHeader(name: string): Role {
  const known = roles.get(name);
  if (known) return known;
  const role = classify(name);
  if (roles.size >= MAX_REMEMBERED) roles.clear();
  if (name.length <= 64) roles.set(name, role);
  return role;
}

function classify(name: string): Role {
  if (NOBODY.test(name)) return 'none';
  // A CSRF token signs nobody in.
  if (SECRET.test(name) && /[cx]srf/.test(name)) return 'person';
  // A token for an account is one person's, and may be renewed at any time.
  if (TENANT.test(name)) return /auth|token|session|secret|api.?key/.test(name) ? 'secret' : 'tenant';
  if (SECRET.test(name)) return 'secret';
  return PERSON.test(name) ? 'person' : 'none';
}
